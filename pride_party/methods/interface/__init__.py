"""What every method must do, and what it may use.

`mechanism.Mechanism` covers a method's whole life. It extends `description.Description`, which is
apart so that the owner's commands need not load the compiled code.
"""
