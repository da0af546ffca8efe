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
          env:
            - {name: POLYTOMO_MAX_SCAN_GB, value: "100"}
          ports:
            - {name: http, containerPort: 8000}
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 5}
          resources:
            requests: {cpu: "1", memory: 2Gi, ephemeral-storage: 10Gi}
            limits: {memory: 10Gi}
          volumeMounts:
            - {name: uploads, mountPath: /data}
      volumes:
        # An upload is joined and unpacked here: allow over twice POLYTOMO_MAX_SCAN_GB. On a volume of its own, one that
        # does not fit is refused. On the node's disk it would get the pod evicted.
        - name: uploads
          ephemeral:
            volumeClaimTemplate:
              spec:
                accessModes: [ReadWriteOnce]
                resources:
                  requests: {storage: 250Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: polytomo
spec:
  selector: {app: polytomo-api}
  ports:
    - {name: http, port: 80, targetPort: http}
