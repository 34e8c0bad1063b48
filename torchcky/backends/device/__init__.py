"""What the backends that run on a torch device share: layouts, tables and batch scheduling."""
