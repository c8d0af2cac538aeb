"""One program's output, brought to the data's rows."""
