# --memory-mb bounds the computing process. The limit leaves room for the worker's first process.
# A checkpoint, which is smaller than --memory-mb, is copied to the node's disk when a task resumes from it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: polytomo-worker
spec:
  replicas: 2
  selector:
    matchLabels: {app: polytomo-worker}
  template:
    metadata:
      labels: {app: polytomo-worker}
    spec:
      containers:
        - name: polytomo
          image: polytomo
          command: [polytomo, worker, --data, /data, --memory-mb, "15000", --device, cpu]
          envFrom:
            - secretRef: {name: polytomo-pool}
          resources:
            requests: {cpu: "8", memory: 16Gi, ephemeral-storage: 20Gi}
            limits: {cpu: "8", memory: 16Gi}
          volumeMounts:
            - {name: local, mountPath: /data, subPath: data}
---
# One replica per GPU.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: polytomo-gpu-worker
spec:
  replicas: 0
  # A new pod needs the GPU that an old one holds, so the old one must go first.
  strategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  selector:
    matchLabels: {app: polytomo-gpu-worker}
  template:
    metadata:
      labels: {app: polytomo-gpu-worker}
    spec:
      containers:
        - name: polytomo
          image: polytomo-gpu
          command: [polytomo, worker, --data, /data, --memory-mb, "30000", --device, "cuda:0"]
          envFrom:
            - secretRef: {name: polytomo-pool}
          env:
            # GKE mounts NVIDIA's driver here, and tells the loader nothing of it.
            - {name: LD_LIBRARY_PATH, value: /usr/local/nvidia/lib64}
          resources:
            requests: {cpu: "4", memory: 32Gi, ephemeral-storage: 40Gi}
            limits: {cpu: "4", memory: 32Gi, nvidia.com/gpu: 1}
          volumeMounts:
            - {name: local, mountPath: /data, subPath: data}
