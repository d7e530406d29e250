cores: 2
ring: {variables: 18, observations: 100, queries: 100, horizon: 5.0}
networks: 1000
