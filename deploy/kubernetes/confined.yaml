# What all three deployments share.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: every-deployment
spec:
  template:
    spec:
      automountServiceAccountToken: false
      # Otherwise Kubernetes sets POLYTOMO_ variables of its own for each service.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: polytomo
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: local, mountPath: /cache, subPath: cache}
            - {name: local, mountPath: /tmp, subPath: tmp}
      volumes:
        - {name: local, emptyDir: {}}
