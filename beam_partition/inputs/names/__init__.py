"""Who a user is and what a key is: the accepted types, and the byte string, or name, of each value."""
