"""The mathematics that public modules share, on components and with no hint for the compiler."""
