"""Users' tables and catalogues, however they were saved."""
