"""The `frpm` command."""
