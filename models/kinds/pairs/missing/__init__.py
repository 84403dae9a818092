"""Who the missing sender or receiver of a message may have been (Zipkin et al., §3)."""
