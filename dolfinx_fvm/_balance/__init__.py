"""The flux that balances each cell, and what it tells about the error."""
