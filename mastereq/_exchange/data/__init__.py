"""Tables of observations, as spreadsheets and people save them."""
