"""One strategy a module. `spec/strategies.py` finds each by its name, and nothing else imports them."""
