"""The console: pages on which one person approves runs, or asks for them.

It is a process of its own. It has the owner's credential, and is a client of the owner service.

    server       where it listens, and the link that it prints
    access       the one-time link, the session, and the checks on every request
    pages        what each page shows, and what each form does
    run_view     one run, as those pages show it
    question     the form for a question, and the request that it makes
    rendering    the templates, which escape all text
"""
