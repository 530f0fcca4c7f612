"""The HTTP application: who may call it, its routes and its OpenAPI document."""
