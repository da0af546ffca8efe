"""The pool: a ledger that is the truth, a store for the files, a broker that wakes workers, and the workers."""
