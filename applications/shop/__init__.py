"""A django-oscar shop with concurrent shoppers."""
