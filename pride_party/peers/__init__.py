"""Calls between parties: dialling, links and the transfer of releases."""
