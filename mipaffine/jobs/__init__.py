"""What the command and the public functions do, by subject. Each joins the layers below."""
