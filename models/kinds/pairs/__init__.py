"""Who contacts whom: block models with self and reciprocal excitation (Li; Zipkin et al.)."""
