"""The adaptive loop, what it asks of a model, and looking ahead."""
