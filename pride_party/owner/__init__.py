"""What the owner's commands do: the client, checks, spending, enrolment, tables and the report."""
