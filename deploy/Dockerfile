# deploy/build && docker build -t tarn dist/image
FROM scratch
COPY tarn /tarn
# Empty directories, from which new Docker volumes take their owner.
COPY --chown=65534:65534 owned /
USER 65534:65534
EXPOSE 7400 7401 7403
ENTRYPOINT ["/tarn"]
CMD ["node"]
