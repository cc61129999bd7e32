"""The entry points and the reports. They check arguments, and call the folders below."""
