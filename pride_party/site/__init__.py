"""What a site keeps and allows: its keys, store, ledger, audit log and policy."""
