"""The numerical routines that identification and validation share."""
