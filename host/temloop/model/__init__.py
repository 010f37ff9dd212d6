"""What a time encoding machine does to a signal. Imports nothing else of the project."""
