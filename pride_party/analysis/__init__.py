"""The methods: from a table to a release, and from releases to a fit."""
