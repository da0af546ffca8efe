"""A worker is two processes.

The first is light: it holds the Celery consumer, talks to the ledger and renews the lease. The second computes. So no
kernel can delay a renewal, a cancelled task can be killed, and the cause of a crash is known.
"""
