"""The Society of Actuaries' collection of tables, and its formats."""
