"""Tables in any layout, as people and spreadsheets save them."""
