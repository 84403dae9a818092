"""Infers the missing sender or receiver of a message (Zipkin et al., §3)."""
