"""The master equation itself, solved over every state that matters."""
