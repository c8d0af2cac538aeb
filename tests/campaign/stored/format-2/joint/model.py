def predict(parameters):
    a, b = parameters["a"], parameters["b"]
    return [a + b, a + 2 * b, a + 3 * b, a, a - b]
