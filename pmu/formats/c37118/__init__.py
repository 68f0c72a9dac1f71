"""The IEEE C37.118.2-2011 wire format."""
