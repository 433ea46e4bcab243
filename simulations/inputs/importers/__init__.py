"""Cases from public data sets."""
