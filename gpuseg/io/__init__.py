"""Between files and arrays with geometry."""
