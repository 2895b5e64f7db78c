"""One recording in, a finding out."""
