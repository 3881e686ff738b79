"""Options, sizes, rates and files, as people type and save them."""
