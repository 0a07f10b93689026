"""Users, their rights and their logins, for every front end."""
