"""Coverage-guided fuzzing of everything that hushfs parses."""
