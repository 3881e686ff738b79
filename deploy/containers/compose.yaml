# One exchange, for Docker or Podman. `make containers` builds the images and runs this.
x-login: &login
  SWAPMEET_USERNAME: swapmeet
  SWAPMEET_PASSWORD: "${SWAPMEET_PASSWORD:?choose a password for the broker}"

x-confined: &confined
  cap_drop: [ALL]
  security_opt: [no-new-privileges]

services:
  broker:
    <<: *confined
    image: localhost/swapmeet-broker
    environment: *login

  coordinator:
    <<: *confined
    image: localhost/swapmeet
    command: [play, coordinator]
    depends_on: [broker]
    volumes: ["data:/data"]
    environment:
      <<: *login
      SWAPMEET_BROKER: mqtt://broker:1883
      SWAPMEET_PEERS: "${PEERS:-8}"
      SWAPMEET_PATTERN: "${PATTERN:-random:0.2}"
      SWAPMEET_MULTICAST: "${MULTICAST:-false}"
      SWAPMEET_WAIT: "600"

  peer:
    <<: *confined
    image: localhost/swapmeet
    command: [play, peer]
    volumes: ["data:/data"]
    environment: *login
    deploy:
      replicas: ${PEERS:-8}

volumes:
  data:
