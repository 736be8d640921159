"""Readers and writers of the CSV tables that users give to commands and get back."""
