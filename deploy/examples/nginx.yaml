# nginx, which learns each client's address. See docs/guides/recipes.md.
#   overlane apply deploy/examples/nginx.yaml
services:
  - name: nginx
    run:
      command:
        - sh
        - -ec
        - |
          folder=$(mktemp -d)
          trap 'rm -r "$folder"' EXIT
          trap : TERM  # nginx gets the signal too, and the shell waits for it
          chmod 711 "$folder"  # under root, the workers run as nobody
          printf %s "$CONFIG" >"$folder/nginx.conf"
          /usr/sbin/nginx -p "$folder" -c nginx.conf -e stderr
      env:
        CONFIG: |
          daemon off;
          pid nginx.pid;
          error_log stderr;
          events {}
          http {
            access_log /dev/stdout;
            client_body_temp_path body;
            fastcgi_temp_path fastcgi;
            proxy_temp_path proxy;
            scgi_temp_path scgi;
            uwsgi_temp_path uwsgi;
            server {
              listen 127.0.0.1:{port} proxy_protocol;
              set_real_ip_from 127.0.0.1;
              real_ip_header proxy_protocol;
              location / { return 200 "Hello, $remote_addr\n"; }
              location = /healthz { access_log off; return 204; }
            }
          }
      proxy_protocol: true
      health: {http: /healthz}
    instance: {memory_mib: 32, max_lanes: 400}
    listen: 8088
