"""From events and a model to a posterior. An estimator knows nothing of locks or mirrors."""
