"""The methods in which a party sends each holder one sketch, and nothing after it."""
