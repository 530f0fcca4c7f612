"""How jobs live: their record, their arrays, and the Celery worker that runs them."""
