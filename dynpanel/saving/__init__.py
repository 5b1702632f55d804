"""The saved format. Nothing outside this package knows its keys, past or present."""
