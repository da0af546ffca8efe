"""The experiments of the four other papers, and all twelve methods on one scan."""
