"""One module a command, named after it, with the function `command`."""
