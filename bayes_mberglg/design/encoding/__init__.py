"""What is learnt from the fitted table, so that any other table is encoded alike."""
