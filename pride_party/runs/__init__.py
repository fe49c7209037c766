"""One run at a party: its phases, its rounds, and what is restored of it later."""
