# FLOODEYE_SITE=/path/to/site docker compose -f deploy/compose.yaml up -d --build
# That folder holds station.toml, with data_dir = "/var/lib/floodeye", and the files it names.
name: floodeye

services:
  station:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        EXTRAS: ${FLOODEYE_EXTRAS:-}  # heic, postgres, or both with a comma between
    restart: unless-stopped
    init: true  # reaps what a killed capture command leaves behind
    stop_grace_period: 30s
    volumes:
      - ${FLOODEYE_SITE:?name the folder that holds station.toml}:/etc/floodeye:ro
      - data:/var/lib/floodeye
    # For a USB camera:
    # devices: ["/dev/video0:/dev/video0"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    mem_limit: 1g
    pids_limit: 512
    logging:
      driver: local  # rotates, so that logs cannot fill the card

volumes:
  data:
