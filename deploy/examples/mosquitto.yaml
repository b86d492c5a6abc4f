# One MQTT broker, in which the clients of every ingress meet. See docs/guides/recipes.md.
#   overlane apply deploy/examples/mosquitto.yaml
services:
  - name: mosquitto
    run:
      # With no config file it listens on loopback, asks for no password and saves nothing.
      command: [/usr/sbin/mosquitto, -p, "{port}"]
    instance: {memory_mib: 32}
    max_instances: 1
    listen: 1884
