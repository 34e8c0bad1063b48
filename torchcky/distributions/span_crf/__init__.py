"""The conditional random field over spans."""
