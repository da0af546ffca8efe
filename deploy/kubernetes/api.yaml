apiVersion: apps/v1
kind: Deployment
metadata:
  name: polytomo-api
spec:
  replicas: 2
  selector:
    matchLabels: {app: polytomo-api}
  template:
    metadata:
      labels: {app: polytomo-api}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8000"}
    spec:
      containers:
        - name: polytomo
          image: polytomo
          command: [polytomo, serve, --data, /data, --host, 0.0.0.0, --port, "8000", --workers, "0"]
          envFrom:
            - secretRef: {name: polytomo-pool}
            - secretRef: {name: polytomo-api}
          ports:
            - {name: http, containerPort: 8000}
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 5}
          resources:
            # An upload is joined and unpacked on the local disk: allow twice the largest scan.
            requests: {cpu: "1", memory: 2Gi, ephemeral-storage: 50Gi}
            limits: {memory: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: polytomo
spec:
  selector: {app: polytomo-api}
  ports:
    - {name: http, port: 80, targetPort: http}
