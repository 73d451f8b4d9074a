"""The command line: it parses, runs, resumes and prints, and has the built-in cases."""
