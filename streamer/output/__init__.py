"""What users read: prediction documents, descriptions of parameters, and charts."""
