"""Layouts, drops and path loss: from where users stand to their mean gains."""
