"""The release number. Stored results record it, and cluster workers must share it."""

VERSION = "0.3.0"
