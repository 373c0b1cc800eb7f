"""Facts: the few kinds of statement that every set breaks down to, and that the dual layer reads."""
